"""Follow docs/tutorial.md, and rewrite the output and the pictures that it shows."""

import contextlib
import io
import os
import re
import runpy
import shlex
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any
from unittest.mock import patch

from pages import ROOT

from cil_mmgksof import cli

PAGE = ROOT / "docs" / "tutorial.md"
# A command with its output, or a block of Python with the block of text that it prints.
STEP = re.compile(
    r"(?:^\$ (?P<command>[^\n]*)\n|^```python\n(?P<code>[^`]*)```\n\n```text\n)"
    r"(?P<output>.*?)(?=^\$ |^```)",
    re.DOTALL | re.MULTILINE,
)
PROGRESS_BAR = re.compile(r"\r[^\r\n]*(\]\s*\n|\r *\r|(?=\r))")


def run_command(command: str) -> None:
    """Run the package's command, or one of its scripts, in this process."""
    program, *arguments = shlex.split(command)
    if program == "python":
        with patch.object(sys, "argv", arguments):
            runpy.run_path(str(ROOT / arguments[0]), run_name="__main__")
    elif cli.main(arguments):
        raise RuntimeError(f"this failed: {command}")


def follow(page: str, names: dict[str, Any]) -> str:
    """Do each step in the working directory, and return the page with what they printed."""

    def redo(step: re.Match[str]) -> str:
        printed = io.StringIO()
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
            if step["command"]:
                run_command(step["command"])
            else:
                exec(step["code"], names)
        return page[step.start() : step.start("output")] + PROGRESS_BAR.sub("", printed.getvalue())

    return STEP.sub(redo, page)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        page = follow(PAGE.read_text(encoding="utf-8"), {})
        for picture in re.findall(r"\]\((images/tutorial/.*?)\)", page):
            shutil.copy(Path(picture).name, PAGE.parent / picture)
        os.chdir(ROOT)
    PAGE.write_text(page, encoding="utf-8")
