"""The experiments of the DRACO paper (Chen et al., 2018), and one that goes past it."""
