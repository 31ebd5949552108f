"""Studies made of many fits: baselines, placebos, several treated units and simulations."""
