// One call from XLA: a batch of problems, its arrays, and the threads that share the work.

#pragma once

#include <atomic>
#include <condition_variable>
#include <memory>
#include <mutex>
#include <new>
#include <vector>

#include "approximations.h"
#include "matrix.h"
#include "xla/ffi/api/ffi.h"

namespace jaxsrf {

namespace ffi = xla::ffi;

using Shape = ffi::Span<const std::int64_t>;

// An array whose leading axes are the batch's. Along any of them it may have length 1.
template <class Entry>
class Batched {
 public:
  using T = std::remove_const_t<Entry>;

  Batched(const ffi::AnyBuffer& buffer, Shape batch)
      : data_(static_cast<Entry*>(buffer.untyped_data())),
        shape_(buffer.dimensions()),
        batch_(batch) {
    for (std::size_t axis = batch.size(); axis < shape_.size(); ++axis)
      entries_ *= shape_[axis];
    is_whole_ = std::equal(batch.begin(), batch.end(), shape_.begin());
  }

  // The length of one of a problem's own axes.
  Index size(std::size_t axis) const { return shape_[batch_.size() + axis]; }

  Entry* operator[](Index problem) const {
    if (is_whole_) return data_ + problem * entries_;
    Index offset = 0, step = entries_;
    for (std::size_t axis = batch_.size(); axis-- > 0; problem /= batch_[axis]) {
      offset += problem % batch_[axis] % shape_[axis] * step;
      step *= shape_[axis];
    }
    return data_ + offset;
  }

  // The entries of so many problems from `first` on, with one problem in each lane.
  template <class Lanes>
  void read_lanes(Index first, Index lanes, Lanes& entries) const {
    const T* from[kLanes<T>];
    for (Index lane = 0; lane < kLanes<T>; ++lane)
      from[lane] = (*this)[first + std::min(lane, lanes - 1)];
    entries.resize(ceil_div(entries_, kLanes<T>) * kLanes<T>);
    for (Index i = 0; i < entries_; i += kLanes<T>) {
      for (Index lane = 0; lane < kLanes<T>; ++lane)
        entries[i + lane] = load(from[lane] + i, entries_ - i);
      transpose<T>(&entries[i]);
    }
  }

  // Undoes `read_lanes`, and overwrites the entries.
  template <class Lanes>
  void write_lanes(Index first, Index lanes, Lanes& entries) const {
    T* to = (*this)[first];  // an output has every problem, end to end
    for (Index i = 0; i < entries_; i += kLanes<T>) {
      transpose<T>(&entries[i]);
      for (Index lane = 0; lane < lanes; ++lane)
        store(entries[i + lane], to + lane * entries_ + i, entries_ - i);
    }
  }

  // A problem's matrix, or its vector as a matrix of one row.
  auto matrix(Index problem) const {
    const bool is_vector = shape_.size() == batch_.size() + 1;
    return Matrix<T>((*this)[problem], is_vector ? 1 : size(0), shape_.back());
  }

 private:
  Entry* data_;
  Shape shape_, batch_;
  Index entries_ = 1;  // of one problem
  bool is_whole_;
};

// Numbered tasks, which the caller and any of XLA's threads claim one at a time.
//
// The caller may itself be one of XLA's threads, and all the others may be busy or waiting.
// So it never waits for a task to start: it takes those that are left, and waits only for
// those that are running.
class Tasks {
 public:
  explicit Tasks(Index count) : count_(count) {}

  // A helper that comes late finds no task, and so never touches `work`, which may be gone.
  template <class Work>
  void claim(const Work* work) {
    for (Index task = next_++; task < count_; task = next_++) {
      try {
        (*work)(task);
      } catch (const std::bad_alloc&) {
        is_out_of_memory_ = true;
      }
      Spares::of_this_thread().trim();
      const std::lock_guard<std::mutex> lock(mutex_);
      if (++finished_ == count_) all_finished_.notify_one();
    }
  }

  void wait() {
    std::unique_lock<std::mutex> lock(mutex_);
    all_finished_.wait(lock, [this] { return finished_ == count_; });
    if (is_out_of_memory_) throw std::bad_alloc();
  }

 private:
  Index count_, finished_ = 0;
  std::atomic<Index> next_{0};
  std::atomic<bool> is_out_of_memory_{false};
  std::mutex mutex_;
  std::condition_variable all_finished_;
};

// A kernel takes its inputs and outputs in order. The first input has the kernel's float
// type, and `rank` axes besides the batch's.
class Call {
 public:
  Call(ffi::ThreadPool pool, ffi::RemainingArgs inputs, ffi::RemainingRets outputs,
       std::size_t rank)
      : pool_(pool),
        inputs_(inputs),
        outputs_(outputs),
        batch_(outputs.get<ffi::AnyBuffer>(0).value()->dimensions().begin(),
               inputs.get<ffi::AnyBuffer>(0)->dimensions().size() - rank) {}

  bool is_double() const {
    return inputs_.get<ffi::AnyBuffer>(0)->element_type() == ffi::DataType::F64;
  }

  template <class T>
  Batched<const T> input() {
    return {*inputs_.get<ffi::AnyBuffer>(next_input_++), batch_};
  }

  template <class T>
  Batched<T> output() {
    return {*outputs_.get<ffi::AnyBuffer>(next_output_++).value(), batch_};
  }

  template <class T>
  Approximations<T> approximations() {
    const auto table = input<T>();
    return {table[0], table.size(0), table.size(1)};
  }

  Index problems() const {
    Index count = 1;
    for (const std::int64_t length : batch_) count *= length;
    return count;
  }

  // The threads that are worth waking for so many multiplications.
  Index threads_for(Index multiplications) const {
    constexpr Index kWorthAThread = 1'500'000;  // about 0.06 ms
    const Index wanted = multiplications / kWorthAThread;
    return wanted < 2 ? 1 : std::clamp<Index>(pool_.num_threads(), 1, wanted);
  }

  // Calls work(first, end) for ranges that cover `count` items, in so many threads.
  template <class Work>
  void share(Index count, Index threads, Work work) {
    const Index ranges = std::min(count, threads == 1 ? 1 : kTasksEach * threads);
    const auto task = [&](Index i) { work(i * count / ranges, (i + 1) * count / ranges); };
    const auto tasks = std::make_shared<Tasks>(ranges);
    for (Index helper = 1; helper < std::min(threads, ranges); ++helper)
      pool_.Schedule([tasks, shared = &task] { tasks->claim(shared); });
    tasks->claim(&task);
    tasks->wait();
  }

  // Calls work(problem) for each one, which takes about so many multiplications.
  template <class Work>
  void for_each_problem(Index multiplications, Work work) {
    share(problems(), threads_for(problems() * multiplications),
          [&](Index first, Index end) {
            for (Index problem = first; problem < end; ++problem) work(problem);
          });
  }

  static constexpr Index kTasksEach = 4;  // so that a thread that starts late still helps

 private:
  ffi::ThreadPool pool_;
  ffi::RemainingArgs inputs_;
  ffi::RemainingRets outputs_;
  Shape batch_;
  std::size_t next_input_ = 0, next_output_ = 0;
};

}  // namespace jaxsrf
