"""Discrete graphical models: answered exactly, by sampling, or by passing messages."""

from mcframe.graphical.bayesian import BayesianNetwork
from mcframe.graphical.belief_propagation import BeliefPropagation
from mcframe.graphical.gibbs import Gibbs
from mcframe.graphical.ising import Ising
from mcframe.graphical.junction_tree import JunctionTree
from mcframe.graphical.markov import MarkovNetwork
from mcframe.graphical.mean_field import MeanField
from mcframe.graphical.reading import read
from mcframe.graphical.support import ImpossibleEvidenceError
from mcframe.graphical.weighting import EvidenceRejection, LikelihoodWeighting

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
