"""The parts of an ensemble filter: inflation, localization, noise, quality control."""
