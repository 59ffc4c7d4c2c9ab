"""Between the lake's arrays and the method's objects, neither of which knows the other."""
