"""The streaming form of MRD, in which scanner pipelines pass data from one program to the next."""
