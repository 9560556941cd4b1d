"""The posterior of all light curves at once: what was each flux, and how sure is it?"""
