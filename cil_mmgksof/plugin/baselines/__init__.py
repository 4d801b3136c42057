"""CIL's PDHG with total variation, tuned and set beside MMGKS-OF on the same problem."""

from cil_mmgksof.plugin.baselines.comparison import Comparison, Row, compare
from cil_mmgksof.plugin.baselines.pdhg import tv_pdhg
from cil_mmgksof.plugin.baselines.tuning import Trial, tune_pdhg

__all__ = ["Comparison", "Row", "Trial", "compare", "tune_pdhg", "tv_pdhg"]
