"""Profiles by species whose scores can be predicted: smc, predpca and proprpca."""
