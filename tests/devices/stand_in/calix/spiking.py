from types import SimpleNamespace

from dlens_vx_v3 import NEURONS


class SpikingCalibTarget:
    def __init__(self):
        self.neuron_target = SimpleNamespace(
            threshold=[125] * NEURONS,
            tau_syn=[[10e-6, 10e-6] for _ in range(NEURONS)],
            cuba_synin=SimpleNamespace(i_synin_gm=500),
            synapse_dac_bias=600,
        )
