"""A calibrated board inside the stock Nengo simulator."""

import nengo

import calib

board = calib.calibrate("analog,neurons=400")
weights = calib.solve_weights("integrator", board)

with nengo.Network() as network:
    twin = calib.twin(board, weights)
    nengo.Connection(nengo.Node(2.0), twin.input, synapse=None)
    probe = nengo.Probe(twin.output, synapse=0.01)

with nengo.Simulator(network, dt=board.info.dt, progress_bar=False) as simulator:
    simulator.run(0.3)
reached = simulator.data[probe][-1, 0]
print(f"2 per second for 0.3 s, through a 10 ms filter, is 0.58; the twin gives {reached:.2f}")
