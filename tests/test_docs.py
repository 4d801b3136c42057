import dataclasses
import re
from pathlib import Path

import pytest

import cil_mmgksof
from cil_mmgksof import phantoms
from cil_mmgksof.metrics import relative_error

ROOT = Path(__file__).parents[1]


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


def run_page(page):
    blocks, names = re.findall(r"```python\n(.*?)```", text_of(page), re.DOTALL), {}
    exec(compile("\n".join(blocks), page, "exec"), names)
    return names


@pytest.mark.cil
def test_the_code_in_the_guide_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_page("docs/cil.md")
    assert "PDHG, space-time" in capsys.readouterr().out
    assert (tmp_path / "frames.png").exists()


@pytest.mark.cil
def test_the_code_in_the_readme_reconstructs_a_file_of_cils(tmp_path, monkeypatch):
    from cil.framework import AcquisitionGeometry
    from cil.io import NEXUSDataWriter

    angles = phantoms.schedule("fixed", frames=4, views=12)
    scan, truth, _ = phantoms.simulate(
        phantoms.pinball, image_shape=(24, 24), angles=angles, bins=24
    )
    rays = AcquisitionGeometry.create_Parallel2D().set_panel(24).set_angles(angles[0])
    data = rays.set_channels(4).allocate()
    data.fill(scan.sinogram)
    monkeypatch.chdir(tmp_path)
    NEXUSDataWriter(data, "scan.nxs").write()
    assert relative_error(run_page("README.md")["images"].as_array(), truth=truth) < 0.15


def test_the_settings_page_runs_and_lists_every_field(capsys):
    run_page("docs/settings.md")
    assert "converged after" in capsys.readouterr().out
    for field in dataclasses.fields(cil_mmgksof.Settings):
        assert f"`{field.name}`" in text_of("docs/settings.md")


def test_every_link_between_pages_leads_somewhere():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        prose = re.sub(r"`[^`\n]*`", "", text_of(page))
        for target in re.findall(r"\]\((?!http)([^)#]+)", prose):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_every_public_name_loads_and_is_documented():
    for name in cil_mmgksof.__all__:
        assert getattr(cil_mmgksof, name).__doc__
