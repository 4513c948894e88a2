"""A hypothesis is a family: its light, at any value of the nuisance parameters.

Everything here rests on the cumulants of order 2. Each higher order would bring nuisances of its
own, such as the skewness of the pump, with which classical light could imitate it.
"""
