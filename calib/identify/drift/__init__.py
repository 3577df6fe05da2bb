"""How a chip has changed between measurements, and with temperature."""
