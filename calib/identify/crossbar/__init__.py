"""A crossbar's receptors and neurons, from input spikes and output spikes alone."""
