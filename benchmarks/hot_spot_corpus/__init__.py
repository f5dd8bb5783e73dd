"""Random points and peaks whose answers are known in closed form. A seed gives the same case on any machine."""
