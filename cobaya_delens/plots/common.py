"""Colours, labels, and figures as files."""

import io
import re

from matplotlib.figure import Figure

from ..errors import printable

#: Distinguishable with the common forms of colour blindness.
BLUE, ORANGE, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#777777"

ELL = r"$\ell$"
#: The potential is drawn in this unit, with this label.
PP_UNIT = 1e-7
PP_LABEL = r"$10^7\,[L(L+1)]^2\,C_L^{\phi\phi}/2\pi$"


def dl_label(name: str) -> str:
    """The axis label of a spectrum, or of plus or minus, which are EE ± BB."""
    index = {"plus": "+", "minus": "-"}.get(name, name.upper())
    return rf"$D_\ell^{{{index}}}$ [$\mu$K$^2$]"


def plain_text(text: str) -> str:
    """A user's text, such as a file's name, in a form that matplotlib shows as it is."""
    # A legend skips a label that starts with an underscore.
    return re.sub("^_", " _", printable(text).replace("$", r"\$"))


def figure_bytes(figure: Figure, kind: str = "png") -> bytes:
    """The figure as a file of this kind."""
    file = io.BytesIO()
    figure.savefig(file, format=kind, dpi=110)
    return file.getvalue()
