"""The sans-IO core: it turns requests and replies from one side's form into the other's."""
