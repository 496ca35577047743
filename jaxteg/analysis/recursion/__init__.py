"""From a net and its designs to the recursion that the max-plus kernels run. `derivation` has the steps.

With c parallel servers, firing n + c cannot start before the n-th end. So that end is the n-th least among the finishes
of the first n + c - 1 starts. A *pool* keeps the c - 1 latest finishes, sorted by minima and maxima, and all that
follows it runs c - 1 firings behind. That uses up c - 1 tokens of each circuit.

A net with arc weights becomes an event graph with a copy of each transition for each firing of its repetition vector.

A part's fate is drawn beforehand. One step takes one part down the line, and where it has been scrapped the later
stations keep their history. It can overtake a blocked part, so the machines and cards that it frees pass a pool too.
With scrap, a station that fires once for m parts has a value for each part, of which every m-th is a firing.

While parts keep their order, the k-th firing of each station is on the same part, and its product is one more draw.
"""
