"""The two ways to average gradients, behind one interface, and the lane that sums them."""
