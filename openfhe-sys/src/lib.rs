//! A cxx bridge to OpenFHE's BFV.
