"""To be deleted with its one user."""

from matplotlib.axes import Axes


def is_shaded(axes: Axes) -> bool:
    return any(image.get_gid() == "sensing" for image in axes.images)
