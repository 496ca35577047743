"""From a net and its designs to the recursion that the max-plus kernels run. `derivation` has the steps."""
