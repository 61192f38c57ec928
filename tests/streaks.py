"""Random maps with a direction."""

import numpy as np


def streaks(shape, angle, ratio, seed=0):
    """Maps whose features are `ratio` times as long at `angle` degrees from x as across."""
    frequency = np.fft.fftfreq(shape[-1]) + 1j * np.fft.fftfreq(shape[-2])[:, None]
    turned = frequency * np.exp(-1j * np.radians(angle))
    amplitude = 1 / (1e-3 + ratio * turned.real**2 + turned.imag**2 / ratio)
    noise = np.random.default_rng(seed).standard_normal(shape)
    maps = np.fft.ifft2(np.fft.fft2(noise) * amplitude).real
    return maps / maps.std()
