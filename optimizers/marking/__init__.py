"""The cheapest marking that reaches a target (Proth, Sauer, Wardi and Xie)."""
