"""Discrete graphical models: answered exactly, by sampling, or by passing messages."""

from mcframe.graphical.approximate.belief_propagation import BeliefPropagation
from mcframe.graphical.approximate.mean_field import MeanField
from mcframe.graphical.exact.junction_tree import JunctionTree
from mcframe.graphical.io.reading import read
from mcframe.graphical.mcmc.gibbs import Gibbs
from mcframe.graphical.models.bayesian import BayesianNetwork
from mcframe.graphical.models.ising import Ising
from mcframe.graphical.models.markov import MarkovNetwork
from mcframe.graphical.models.support import ImpossibleEvidenceError
from mcframe.graphical.sampling.forward_samplers import EvidenceRejection, LikelihoodWeighting

__all__ = [
    "BayesianNetwork",
    "BeliefPropagation",
    "EvidenceRejection",
    "Gibbs",
    "ImpossibleEvidenceError",
    "Ising",
    "JunctionTree",
    "LikelihoodWeighting",
    "MarkovNetwork",
    "MeanField",
    "read",
]
