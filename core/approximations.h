// A table of approximations to x^-½, from jaxsrf/_base/linalg/inverse_root.py.

#pragma once

#include "vectors.h"

namespace jaxsrf {

// Each row starts with the bound on x up to which it is exact to rounding. The bounds rise.
template <class T>
struct Approximations {
  const T* table;
  Index rows, columns;

  const T* last() const { return table + (rows - 1) * columns; }
  T most() const { return *last(); }

  const T* up_to(T bound) const {
    const T* row = table;
    while (*row < bound && row != last()) row += columns;
    return row;
  }
};

}  // namespace jaxsrf
