import numpy as np

from xstpca.validation.calibration import HeldOut, calibrate


def test_each_group_and_species_gets_its_own_scale_and_a_useless_correction_no_gain():
    rng = np.random.default_rng(0)
    shape = 4000, 2, 5
    group = (np.arange(4000) % 2)[:, None, None]
    signal, noise, unrelated = rng.standard_normal((3, *shape))
    held_out = HeldOut.at(
        np.ones(shape, bool),
        residual=np.where([[True], [False]], signal, 0) + np.where(group, 2.0, 0.5) * noise,
        correction=np.where([[True], [False]], signal, unrelated),
        variance=np.ones(shape),
        group=group,
    )
    calibration = calibrate(held_out, 2, 2)
    np.testing.assert_allclose(calibration.gain, [1, 0], atol=0.03)
    scaled = calibration.scale.factor + calibration.scale.extra
    np.testing.assert_allclose(scaled[..., 0], [[0.25, 0.25], [4, 4]], rtol=0.05)


def test_without_held_out_values_the_model_is_believed():
    calibration = calibrate(HeldOut.join([]), 1, 3)
    np.testing.assert_array_equal(calibration.gain, 1)
    np.testing.assert_array_equal(calibration.scale.factor, 1)
    np.testing.assert_array_equal(calibration.scale.extra, 0)
