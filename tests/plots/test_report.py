"""The report, opened as a local file in a real browser."""

import io
import os
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
from examples import bare_result, stretching
from PIL import Image
from selenium import webdriver
from selenium.webdriver import Keys

from cil_mmgksof.plots import save_report

MARKUP = '</script><b id="bold">a & b</b>{{ 1 + 1 }}'


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    program = shutil.which("chromium") or shutil.which("google-chrome")
    if not (program and shutil.which("chromedriver")):
        pytest.skip("Chromium and chromedriver are not on the PATH")

    options = webdriver.ChromeOptions()
    options.binary_location = program
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync window-size=1000,1200"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " no-sandbox"  # Chromium does not start as root with it.
    for flag in (*flags.split(), f"user-data-dir={tmp_path_factory.mktemp('profile')}"):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


def test_the_slider_and_the_switch_work_and_text_stays_text(browser, tmp_path):
    result = stretching((32, 32), (0.03, 0), length_unit="<i>", time_unit="</script>")
    result.images[2, 16:] = 0
    findings = (replace(result.findings[0], message=MARKUP), result.findings[1])
    save_report(tmp_path / "a.html", replace(result, findings=findings), title=MARKUP)
    browser.get((tmp_path / "a.html").as_uri())

    def find(selector):
        return browser.find_element("css selector", selector)

    def screen():
        return np.asarray(Image.open(io.BytesIO(find("#stack").screenshot_as_png)).convert("RGB"))

    arrows = browser.find_elements("css selector", "#arrows polygon")
    assert "rotate(-90)" in arrows[len(arrows) // 2].get_attribute("transform")  # upwards
    find("[value=images]").click()
    first = screen()
    assert np.ptp(first[:300], axis=-1).max() == 0 < first[:200].mean()
    find("#frame").send_keys(Keys.END)
    assert find("#time").text == "t = 11 </script>"
    assert screen()[5:200, 5:-5].max() == 0 < screen()[400:].mean()  # Row 0 is at the bottom.
    find("[value=confidence]").click()
    assert np.ptp(screen(), axis=-1).mean() > 50

    assert browser.title == find("h1").text == MARKUP
    assert MARKUP in find("#findings").text
    assert not browser.find_elements("css selector", "#bold, i")
    assert "Left as it was rings were left" in find("#findings").text
    assert "motion helped" in find("#choice").text
    assert "1.25 times the noise" in find("#fit").text
    assert browser.execute_script("return [...document.images].every(each => each.naturalWidth)")
    assert not browser.get_log("browser")


def test_a_still_volume_gets_a_page_that_needs_no_other_file(tmp_path):
    save_report(tmp_path / "a.html", bare_result(np.ones((1, 3, 4, 5)), np.ones((0, 3, 3, 4, 5))))
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert set(re.findall(r'(?:src|href)="(.{5})', page)) == {"data:"}
    assert "Three slices" in page
    assert "The fit is not recorded" in page
