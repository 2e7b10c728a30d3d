"""What all else rests on: inputs, parameters, states, linear algebra and the core."""
