import numpy as np
import pytest
from scipy.optimize import least_squares

from calib.identify.synapses.spectral_fits import identify
from calib.model.measurements import Evidence, Spectrum
from calib.model.readouts import CURRENT

DT = 1e-4
FREQUENCIES = np.geomspace(1, 800, 30)
Z = np.exp(2j * np.pi * FREQUENCIES * DT)


def cascade(taus, delay=0.0):
    poles = np.exp(-DT / np.array(taus))[:, None]
    return np.prod((1 - poles) / (1 - poles / Z), 0) * Z ** (-delay / DT)


def fit(responses, noise):
    rng = np.random.default_rng(0)
    size = noise * np.abs(responses)
    noisy = responses + size * (rng.standard_normal((*size.shape, 2)) @ [1, 1j]) / np.sqrt(2)
    zeros = np.zeros(len(size))
    spectrum = Spectrum(
        FREQUENCIES, np.ones(30), zeros + 1, noisy, size**2, zeros, zeros > 0, zeros == 0, 1.0
    )
    return identify(Evidence(spectrum, spectrum), zeros.astype(str), DT, CURRENT), noisy


def test_each_neuron_gets_its_own_order():
    taus = [0.03, 0.008, 0.002, 0.0006]
    found, _ = fit(np.array([cascade(taus[:k]) for k in (1, 2, 3, 4)]), 1e-3)
    assert list(found.order) == [1, 2, 3, 4]
    assert found.time_constants[3] == pytest.approx(taus, rel=0.02)
    assert found.ok.all()


def test_the_batch_reaches_the_optimum_that_scipy_finds():
    truth = cascade([0.02, 0.001], 0.003)
    found, (noisy,) = fit(1.3 * truth[None], 0.02)

    def residual(x):
        error = (x[0] * cascade(x[1:3] / 1e3, x[3] / 1e3) - noisy) / np.abs(truth)
        return np.concatenate([error.real, error.imag])

    best = least_squares(residual, [1.3, 20, 1, 3]).x
    assert found.gain[0] == pytest.approx(best[0], rel=1e-3)
    assert found.time_constants[0, :2] * 1e3 == pytest.approx(best[1:3], rel=2e-3)
