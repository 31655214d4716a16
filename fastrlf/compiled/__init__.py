"""What all kernels share: compiling and caching, lanes, the line search and stopping rules."""
