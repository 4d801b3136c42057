"""MMGKS for any lp-lq problem: subspace, majorant weights, parameter rules."""
