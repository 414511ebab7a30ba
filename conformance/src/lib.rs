//! Black-box tests of Terrace through real drivers.
