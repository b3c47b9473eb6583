"""The retail pool of Xiao et al.: prices iterated ahead of the day, and meters netted after it."""
