"""The effect on the treated, where units switch arms once or seldom."""
