"""Several treated units or cells: their posteriors, contrasts and pooling."""
