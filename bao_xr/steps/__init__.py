"""The steps of the chain: a Dataset in, a Dataset or a result out."""
