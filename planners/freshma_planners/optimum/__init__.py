"""The optimal policy, by value iteration."""
