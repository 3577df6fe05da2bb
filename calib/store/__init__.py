"""Our own files: boards, weights, checkpoints and exports."""
