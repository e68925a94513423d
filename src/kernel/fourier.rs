//! Fourier transforms of any length as a differentiable op.
