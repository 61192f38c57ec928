"""Plain low-rank methods: pca, softimpute, dineof, ppca and ippca."""
