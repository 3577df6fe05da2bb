"""Nengo models in, and Nengo networks out."""
