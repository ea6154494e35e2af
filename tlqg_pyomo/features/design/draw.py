"""Where a design has moved landmarks."""

from tlqg_pyomo.canvas import MAPPED, MARKER, Scene, Style

_ARROW: Style = {"arrowstyle": "->", "color": MAPPED, "shrinkA": 8, "shrinkB": 8, "lw": 1.5}
_STAR: Style = MARKER | {"color": MAPPED, "markersize": 14}
_HOLLOW: Style = _STAR | {"fillstyle": "none", "markeredgecolor": MAPPED}


def draw(scene: Scene) -> None:
    axes, given = scene.axes, scene.given or scene.scenario
    for first, chosen in zip(given.system.landmarks, scene.scenario.system.landmarks):
        if (first != chosen).any():
            axes.annotate("", tuple(chosen), tuple(first), arrowprops=_ARROW, annotation_clip=False)
            axes.plot(*first, "*", label=scene.once("landmark as given"), **_HOLLOW)
            axes.plot(*chosen, "*", label=scene.once("as designed"), **_STAR)
