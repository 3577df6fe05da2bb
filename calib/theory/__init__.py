"""The paper's algebra. No I/O and no device. Polynomials are lowest power first."""
