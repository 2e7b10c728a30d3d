// Small dense matrices, whose rows are padded with zeros to whole vectors.

#pragma once

#include <memory>
#include <vector>

#include "vectors.h"

namespace jaxsrf {

// Memory that this thread's matrices have given back. The last block is still in the cache.
class Spares {
 public:
  struct alignas(kVectorBytes) Cell {
    std::byte bytes[kVectorBytes];
  };
  struct Block {
    std::unique_ptr<Cell[]> cells;
    Index size;
  };

  static Spares& of_this_thread() {
    static thread_local Spares spares;
    return spares;
  }

  Block take(Index size) {
    for (auto block = blocks_.rbegin(); block != blocks_.rend(); ++block) {
      if (block->size != size) continue;
      std::swap(*block, blocks_.back());
      Block found = std::move(blocks_.back());
      blocks_.pop_back();
      return found;
    }
    return {std::unique_ptr<Cell[]>(new Cell[size]), size};
  }

  void give_back(Block block) { blocks_.push_back(std::move(block)); }

  // Between calls, a thread keeps only what one small problem needs.
  void trim() {
    constexpr Index kMostBytes = 1'000'000;
    Index cells = 0;
    for (const Block& block : blocks_) cells += block.size;
    if (cells * kVectorBytes > kMostBytes) blocks_.clear();
  }

 private:
  std::vector<Block> blocks_;
};

// Entries that something else owns, in any order.
template <class T>
struct View {
  const T* data;
  Index rows, columns, row_step, column_step;

  View transposed() const { return {data, columns, rows, column_step, row_step}; }
};

template <class T>
class Matrix {
 public:
  using V = Vector<T>;

  Matrix() = default;

  // With entries that are not yet set.
  Matrix(Index rows, Index columns)
      : rows_(rows),
        columns_(columns),
        width_(ceil_div(columns, kLanes<T>)),
        block_(Spares::of_this_thread().take(rows * width_)) {}

  // From rows that lie end to end.
  Matrix(const T* from, Index rows, Index columns) : Matrix(rows, columns) {
    for (Index i = 0; i < rows; ++i)
      for (Index j = 0; j < width_; ++j)
        row(i)[j] = load(from + i * columns + j * kLanes<T>, columns - j * kLanes<T>);
  }

  Matrix(const Matrix&) = delete;
  Matrix(Matrix&&) noexcept = default;
  Matrix& operator=(const Matrix&) = delete;
  Matrix& operator=(Matrix&& other) noexcept {
    rows_ = other.rows_, columns_ = other.columns_, width_ = other.width_;
    std::swap(block_, other.block_);
    return *this;
  }
  ~Matrix() {
    if (block_.cells) Spares::of_this_thread().give_back(std::move(block_));
  }

  bool empty() const { return rows_ == 0; }
  Index rows() const { return rows_; }
  Index columns() const { return columns_; }
  Index width() const { return width_; }  // of a row, in vectors
  Index vectors() const { return rows_ * width_; }

  V* row(Index i) { return reinterpret_cast<V*>(block_.cells.get()) + i * width_; }
  const V* row(Index i) const {
    return reinterpret_cast<const V*>(block_.cells.get()) + i * width_;
  }
  T& operator()(Index i, Index j) { return reinterpret_cast<T*>(row(i))[j]; }
  T operator()(Index i, Index j) const { return reinterpret_cast<const T*>(row(i))[j]; }

  View<T> view() const {
    return {reinterpret_cast<const T*>(row(0)), rows_, columns_, width_ * kLanes<T>, 1};
  }

  void write(T* to) const {
    for (Index i = 0; i < rows_; ++i)
      for (Index j = 0; j < width_; ++j)
        store(row(i)[j], to + i * columns_ + j * kLanes<T>, columns_ - j * kLanes<T>);
  }

 private:
  Index rows_ = 0, columns_ = 0, width_ = 0;
  Spares::Block block_{};
};

// The matrix of function(entries…), which must take zeros to zero.
template <class Function, class T, class... Others>
Matrix<T> entrywise(Function function, const Matrix<T>& first, const Others&... others) {
  Matrix<T> result(first.rows(), first.columns());
  [count = first.vectors(), function](auto* to, const auto*... from) {
    for (Index i = 0; i < count; ++i) to[i] = function(from[i]...);
  }(result.row(0), first.row(0), others.row(0)...);
  return result;
}

template <class T>
Matrix<T> operator+(const Matrix<T>& A, const Matrix<T>& B) {
  return entrywise([](auto a, auto b) { return a + b; }, A, B);
}

template <class T>
Matrix<T> operator-(const Matrix<T>& A, const Matrix<T>& B) {
  return entrywise([](auto a, auto b) { return a - b; }, A, B);
}

template <class T>
Matrix<T> scaled(const Matrix<T>& A, T factor) {
  return entrywise([=](auto a) { return factor * a; }, A);
}

template <class T>
Matrix<T> zeros_like(const Matrix<T>& A) {
  return entrywise([](auto a) { return decltype(a){}; }, A);
}

template <class T>
Matrix<T> plus_identity(Matrix<T> A, T multiple = 1) {
  for (Index i = 0; i < A.rows(); ++i) A(i, i) += multiple;
  return A;
}

template <class T>
T sum_of_squares(const Matrix<T>& A) {
  const Vector<T> sums = inner(A.row(0), A.row(0), A.vectors());
  T sum = 0;
  for (Index lane = 0; lane < kLanes<T>; ++lane) sum += sums[lane];
  return sum;
}

// Writes the square of `from` at (i, j), counted in vectors, into that of `to` at (j, i).
template <class T>
void transpose_square(const Matrix<T>& from, Index i, Index j, Matrix<T>& to) {
  const Index count = from.rows() - i * kLanes<T>, from_width = from.width();
  const Index kept = to.rows() - j * kLanes<T>, to_width = to.width();
  const Vector<T>* source = from.row(i * kLanes<T>) + j;
  Vector<T>*target = to.row(j * kLanes<T>) + i, square[kLanes<T>];
#pragma GCC unroll 16
  for (Index k = 0; k < kLanes<T>; ++k)
    square[k] = k < count ? source[k * from_width] : Vector<T>{};
  transpose<T>(square);
#pragma GCC unroll 16
  for (Index k = 0; k < kLanes<T>; ++k)
    if (k < kept) target[k * to_width] = square[k];
}

template <class T>
Matrix<T> transposed(const Matrix<T>& A) {
  Matrix<T> result(A.columns(), A.rows());
  for (Index i = 0; i < result.width(); ++i)
    for (Index j = 0; j < A.width(); ++j) transpose_square(A, i, j, result);
  return result;
}

// A product that is known to be symmetric is computed only up to the diagonal.
enum class Form : bool { kAny, kSymmetric };

// Rows `first` to `first + Rows` of AB, over their first `width` vectors.
template <int Rows, class T>
void multiply_rows(View<T> A, const Matrix<T>& B, Index first, Index width, Matrix<T>& AB) {
  constexpr int kWidest = kRegisters == 32 ? 5 : 3;
  const T* left = A.data + first * A.row_step;
  const Index step = B.width();
  for (Index j = 0; j < width; j += kWidest) {
    const Vector<T>* right = B.row(0) + j;
    Vector<T>* to = AB.row(first) + j;
    with_size<kWidest>(width - j, [&](auto vectors) {
      tile<vectors, Rows>(
          A.columns, [=](Index k, int i) { return right[k * step + i]; },
          [=](Index k, int row) { return left[row * A.row_step + k * A.column_step]; },
          [=](int i, int row, Vector<T> sum) { to[row * step + i] = sum; });
    });
  }
}

template <class T>
Matrix<T> product(View<T> A, const Matrix<T>& B, Form form = Form::kAny) {
  Matrix<T> AB(A.rows, B.columns());
  const auto width_to = [&](Index rows) {
    return form == Form::kSymmetric ? ceil_div(rows, kLanes<T>) : B.width();
  };
  Index i = 0;
  for (; i + 4 <= A.rows; i += 4) multiply_rows<4>(A, B, i, width_to(i + 4), AB);
  for (; i + 2 <= A.rows; i += 2) multiply_rows<2>(A, B, i, width_to(i + 2), AB);
  for (; i < A.rows; ++i) multiply_rows<1>(A, B, i, width_to(i + 1), AB);
  if (form == Form::kSymmetric) {
    for (i = 1; i < AB.width(); ++i)
      for (Index j = 0; j < i; ++j) transpose_square(AB, i, j, AB);
  }
  return AB;
}

template <class T>
Matrix<T> operator*(View<T> A, const Matrix<T>& B) {
  return product(A, B);
}

template <class T>
Matrix<T> operator*(const Matrix<T>& A, const Matrix<T>& B) {
  return product(A.view(), B);
}

template <class T>
Matrix<T> symmetric_product(const Matrix<T>& A, const Matrix<T>& B) {
  return product(A.view(), B, Form::kSymmetric);
}

// AAᵀ.
template <class T>
Matrix<T> gram(const Matrix<T>& A) {
  return symmetric_product(A, transposed(A));
}

// Ax, where x and the result are matrices of one row.
template <class T>
Matrix<T> times(const Matrix<T>& A, const Matrix<T>& x) {
  Matrix<T> Ax(1, A.rows());
  const auto terms = [&](Index i) {
    return i < A.rows() ? inner(A.row(i), x.row(0), A.width()) : Vector<T>{};
  };
  for (Index j = 0; j < Ax.width(); ++j) Ax.row(0)[j] = lane_sums<T>(terms, j * kLanes<T>);
  return Ax;
}

// A⁻¹ by Gauss–Jordan elimination, for a matrix so near the identity that it needs no
// pivots.
template <class T>
Matrix<T> inverse_without_pivots(Matrix<T> A) {
  for (Index k = 0; k < A.rows(); ++k) {
    const T inverse = 1 / std::exchange(A(k, k), 1);
    for (Index j = 0; j < A.width(); ++j) A.row(k)[j] *= inverse;
    for (Index i = 0; i < A.rows(); ++i) {
      if (i == k) continue;
      const T factor = std::exchange(A(i, k), 0);
      for (Index j = 0; j < A.width(); ++j) A.row(i)[j] -= factor * A.row(k)[j];
    }
  }
  return A;
}

// log |det A|, by elimination with partial pivoting.
template <class T>
T log_determinant(Matrix<T> A) {
  T sum = 0;
  for (Index k = 0; k < A.rows(); ++k) {
    Index pivot = k;
    for (Index i = k + 1; i < A.rows(); ++i)
      if (std::abs(A(i, k)) > std::abs(A(pivot, k))) pivot = i;
    if (pivot != k) std::swap_ranges(A.row(k), A.row(k + 1), A.row(pivot));
    sum += std::log(std::abs(A(k, k)));
    const T inverse = 1 / A(k, k);
    for (Index i = k + 1; i < A.rows(); ++i) {
      const T factor = A(i, k) * inverse;
      for (Index j = k / kLanes<T>; j < A.width(); ++j) A.row(i)[j] -= factor * A.row(k)[j];
    }
  }
  return sum;
}

}  // namespace jaxsrf
