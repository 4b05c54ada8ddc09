"""Inference over discrete hidden states: forward-backward and Viterbi."""
