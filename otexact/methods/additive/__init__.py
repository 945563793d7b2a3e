"""The additive approximation of Lahn, Mulchandani and Raghvendra."""
