"""Arrays inside the stored state, which is JSON. As text, a pack's covariances would take milliseconds to write."""

import base64
import binascii

import numpy as np

from bmsd.kernels.arrays import Floats


def packed(array: Floats) -> str:
    """Little-endian doubles in row order, as base64."""
    return binascii.b2a_base64(array.astype("<f8", copy=False).tobytes(), newline=False).decode()


def unpacked(text: object, shape: tuple[int, ...]) -> Floats | None:
    """None for anything that is not an array of this shape."""
    try:
        return np.frombuffer(base64.b64decode(str(text), validate=True), "<f8").reshape(shape)
    except ValueError:
        return None
