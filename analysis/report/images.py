"""Figures as the page holds them."""

import base64
import io

from PIL import Image

_WHITE = 255
"""Its place in the palette."""


def embedded(png: bytes) -> str:
    """A palette makes the copy a quarter of the size."""
    packed = io.BytesIO()
    with Image.open(io.BytesIO(png)) as image:
        whole = image.convert("RGB")
    small = whole.quantize(_WHITE, Image.Quantize.FASTOCTREE)
    # The background gets an entry of its own: shared with near-whites, it would show as a tint.
    small.putpalette([*(small.getpalette() or ()), *[0] * 3 * _WHITE][: 3 * _WHITE] + [255] * 3)
    small.paste(_WHITE, mask=whole.convert("L").point([0] * 255 + [255]))
    small.save(packed, "png")
    return f"data:image/png;base64,{base64.b64encode(packed.getvalue()).decode()}"
