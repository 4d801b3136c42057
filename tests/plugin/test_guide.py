import re
from pathlib import Path

import pytest


@pytest.mark.cil
def test_the_code_in_the_guide_runs(tmp_path, monkeypatch, capsys):
    guide = Path(__file__).parents[2] / "docs" / "cil.md"
    blocks = re.findall(r"```python\n(.*?)```", guide.read_text(encoding="utf-8"), re.DOTALL)
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks), str(guide), "exec"), {})
    assert "PDHG, space-time" in capsys.readouterr().out
    assert (tmp_path / "frames.png").exists()
