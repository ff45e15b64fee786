"""Made-up pictures, for where a network must be run and no real ones are at hand."""

import numpy as np

FALL_OFF = 1.2  # of the amplitude with the frequency, about as in photographs


def patterns(count: int, shape: tuple[int, int, int]) -> np.ndarray:
    """Clouds of several colours and contrasts, as uint8 [count, H, W, C]. They are the same on every call."""
    random, (height, width, channels) = np.random.default_rng(0), shape
    frequency = np.hypot(np.fft.fftfreq(height)[:, None], np.fft.rfftfreq(width)) + 1 / max(height, width)
    noise = random.normal(size=(count, 1, height, width)) + random.normal(
        0, 0.5, (count, channels, height, width)
    )
    clouds = np.fft.irfft2(np.fft.rfft2(noise) / frequency**FALL_OFF, (height, width))
    clouds *= random.uniform(20, 80, (count, 1, 1, 1)) / clouds.std((1, 2, 3), keepdims=True)
    return np.ascontiguousarray((128 + clouds).clip(0, 255).astype(np.uint8).transpose(0, 2, 3, 1))
