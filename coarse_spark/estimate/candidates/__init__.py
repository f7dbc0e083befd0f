"""The models of customers' effects that the first step fits, and how it weights them."""
