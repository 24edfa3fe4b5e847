"""One colour and one marker for each algorithm, the same in every picture.

The colours are from Okabe and Ito's and Paul Tol's schemes for colour-blind readers. Sixteen
cannot all be told apart by colour, so markers, names or a fixed order always go with them.
"""

import zlib
from typing import NamedTuple

from matplotlib.colors import to_rgb


class Look(NamedTuple):
    colour: str
    marker: str


LOOKS = {
    "attn2d-no": Look("#0072B2", "o"),
    "attn2d-o": Look("#56B4E9", "s"),
    "attn2d-plus": Look("#009E73", "D"),
    "attn2d-packed": Look("#117733", "H"),
    "ring-zigzag": Look("#D55E00", "^"),
    "ring": Look("#882255", "v"),
    "ring-striped": Look("#EE8866", "<"),
    "seqpar": Look("#999933", ">"),
    "lightseq": Look("#DDCC77", "p"),
    "allgather": Look("#CC79A7", "h"),
    "ulysses": Look("#E69F00", "P"),
    "usp": Look("#332288", "X"),
    "megatron-tp": Look("#AAAAAA", "d"),
    "megatron-sp": Look("#555555", "*"),
    "ring-queries": Look("#AA4499", "8"),
    "tree": Look("#663333", "o"),
}
OTHER_COLOURS = ("#000000", "#997700", "#6699CC", "#44BB99", "#994455")
OTHER_MARKERS = "8Hos^"
# For series that are not algorithms.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#332288", "#555555")
MARKERS = "os^DvPX<>"
GUIDE_COLOUR = "#444444"
# What a rank does; no algorithm has these colours.
ACTIVITY_COLOURS = {"forward": "#99BBDD", "backward": "#335588", "transfer": "#EE6677"}
# For several settings of one algorithm.
VARIANT_LINES = ("-", "--", "-.")
VARIANT_HATCHES = ("", "////", "....", "xxxx")


def look_of(algorithm: str) -> Look:
    checksum = zlib.crc32(algorithm.encode(errors="replace"))
    marker, colour = divmod(checksum, len(OTHER_COLOURS))
    other = Look(OTHER_COLOURS[colour], OTHER_MARKERS[marker % len(OTHER_MARKERS)])
    return LOOKS.get(algorithm, other)


def nth_look(index: int) -> Look:
    return Look(PALETTE[index % len(PALETTE)], MARKERS[index % len(MARKERS)])


def ink_on(colour: str) -> str:
    red, green, blue = to_rgb(colour)
    return "black" if 0.3 * red + 0.59 * green + 0.11 * blue > 0.45 else "white"
