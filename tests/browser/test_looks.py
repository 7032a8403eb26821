"""Every view in light, in dark and narrow. With SCREENSHOTS=DIR, it also keeps their pictures."""

import os
from pathlib import Path

import pytest

from tests.browser import scene
from tests.browser.driving import Pair

pytestmark = pytest.mark.browser

LOOKS = {1200: {"dark": "dark", "light": "light"}, 380: {"narrow": "light"}}
HEIGHT = 836

# The texts whose contrast with what is behind them is under 4.5, by WCAG's formula.
FAINT = """() => {
    const luminance = (colour) => colour.match(/[\\d.]+/g).slice(0, 3)
      .map((part) => part / 255)
      .map((part) => (part <= 0.04045 ? part / 12.92 : ((part + 0.055) / 1.055) ** 2.4))
      .reduce((sum, part, index) => sum + part * [0.2126, 0.7152, 0.0722][index], 0.05);
    const behind = (element) => {
      if (element.matches("g.box")) return getComputedStyle(element.querySelector("rect")).fill;
      const colour = getComputedStyle(element).backgroundColor;
      return colour === "rgba(0, 0, 0, 0)" ? behind(element.parentElement) : colour;
    };
    const isFaint = (element) => {
      const ink = getComputedStyle(element)[element instanceof SVGElement ? "fill" : "color"];
      const ratio = luminance(ink) / luminance(behind(element));
      return Math.max(ratio, 1 / ratio) < 4.5;
    };
    return [...document.querySelectorAll("body :not(title, noscript)")]
      .filter((element) => [...element.childNodes].some((child) => child.data?.trim()))
      .filter(isFaint)
      .map((element) => element.textContent);
}"""
OVERFLOW = "document.documentElement.scrollWidth - document.documentElement.clientWidth"


def test_every_view_fits_its_window_and_has_enough_contrast(
    new_mesh, processes, llm, new_tab, pytestconfig
):
    laptop, server, desktop = new_mesh("laptop", "server", "desktop")
    scene.write_while_apart(laptop, server, desktop)
    pair = Pair(laptop, server, processes, llm)
    pair.start()
    desktop.network.sync(laptop.status().listen)
    chat = scene.work(laptop, server, llm)
    ours, owners = new_tab(laptop), new_tab(server)
    places = {
        "mesh": (ours, "mesh", {}),
        "memory": (ours, "memory", {}),
        "search": (ours, "memory", {"q": "auth"}),
        "context": (ours, "memory", {"name": scene.AUTH}),
        "records": (ours, "records", {"collection": "plans"}),
        "record": (ours, "records", {"collection": "plans", "key": "release-1.4"}),
        "work": (ours, "work", {}),
        "instance": (owners, "work", {"workflow": "release", "value": "1.4.0"}),
        "failed": (ours, "work", {"workflow": "deploy", "value": "staging"}),
        "dead-letters": (ours, "work", {"tab": "dead-letters"}),
        "manual-steps": (ours, "work", {"tab": "manual-steps"}),
        "operations": (ours, "work", {"tab": "operations"}),
        "mail": (ours, "work", {"tab": "mail", "board": "ops"}),
        "conversations": (ours, "conversations", {}),
        "chat": (ours, "conversations", {"id": chat.id}),
    }
    folder = os.environ.get("SCREENSHOTS") and Path(
        pytestconfig.rootpath, os.environ["SCREENSHOTS"]
    )
    for width, looks in LOOKS.items():
        for tab in (ours, owners):
            tab.page.set_viewport_size({"width": width, "height": HEIGHT})
        for name, (tab, view, parameters) in places.items():
            tab.visit(view, **parameters)
            assert "This cannot be shown" not in tab.main.inner_text(), name
            assert tab.page.evaluate(OVERFLOW) <= 0, (name, width)
            for look, scheme in looks.items():
                tab.page.emulate_media(color_scheme=scheme)
                if folder:
                    tab.page.screenshot(path=folder / f"{name}-{look}.png", full_page=True)
                if folder and (name, look) == ("context", "light"):
                    tab.page.screenshot(path=folder / "dashboard.png")  # the one in docs/
                assert tab.page.evaluate(FAINT) == [], (name, look)
