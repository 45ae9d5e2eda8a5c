// Streams and events. Work runs as late as the API allows, so a host that forgets to wait gets wrong data.
#include "driver/state.h"

namespace dq::device {
namespace {

CUresult errorFor(FaultKind kind) {
  switch (kind) {
    case FaultKind::OutOfBounds:
      return CUDA_ERROR_ILLEGAL_ADDRESS;
    case FaultKind::Misaligned:
      return CUDA_ERROR_MISALIGNED_ADDRESS;
    case FaultKind::UnknownInstruction:
    case FaultKind::IllegalOperand:
      return CUDA_ERROR_ILLEGAL_INSTRUCTION;
    default:
      return CUDA_ERROR_LAUNCH_FAILED;
  }
}

void enqueue(Stream& stream, std::function<void()> work) {
  stream.queue.push_back(std::move(work));
  ++stream.submitted;
}

// The default stream and the blocking streams each wait for what the other has been given so far.
void orderAgainstDefault(const std::shared_ptr<Stream>& stream) {
  const Context& context = *stream->context;
  for (const std::shared_ptr<Stream>& other : context.streams) {
    if (stream == context.defaultStream ? !other->blocking : !stream->blocking || other != context.defaultStream)
      continue;
    if (other->capture) rejectInCapture(*other->capture, CUDA_ERROR_STREAM_CAPTURE_IMPLICIT);
    if (other->completed == other->submitted) continue;
    enqueue(*stream, [other, position = other->submitted] {
      Lock lock(driver().mutex);
      drain(lock, other, position);
    });
  }
}

void runNext(Lock& lock, Stream& stream) {
  std::function<void()> work = std::move(stream.queue.front());
  stream.queue.pop_front();
  stream.running = true;
  const bool healthy = stream.context->stickyError == CUDA_SUCCESS;
  std::optional<Fault> fault;
  lock.unlock();
  try {
    if (healthy) work();
  } catch (const Fault& thrown) {
    fault = thrown;
  } catch (const std::exception& error) {
    fault = Fault{FaultKind::Trap, std::string("the interpreter failed: ") + error.what()};
  }
  work = nullptr;  // May drop the last reference to a graph, whose cleanup takes the mutex.
  lock.lock();
  if (fault) {
    report(fault->message());
    stream.context->stickyError = errorFor(fault->kind);
  }
  stream.running = false;
  ++stream.completed;
  driver().progress.notify_all();
}

void synchronise(Lock& lock, const std::shared_ptr<Stream>& stream, uint64_t position) {
  drain(lock, stream, position);
  trimPools(*stream->context);
  requireHealthy(*stream->context);
}

std::shared_ptr<Event> findUncapturedEvent(CUevent handle) {
  const std::shared_ptr<Event> event = driver().events.get(handle);
  if (const std::shared_ptr<Capture> capture = event->capture.lock())
    rejectInCapture(*capture, CUDA_ERROR_CAPTURED_EVENT);
  require(!event->captured, CUDA_ERROR_CAPTURED_EVENT);
  return event;
}

bool isComplete(const Event& event) { return !event.stream || event.stream->completed >= event.position; }

}  // namespace

std::shared_ptr<Stream> findStream(CUstream handle) {
  require(handle != CU_STREAM_PER_THREAD, CUDA_ERROR_NOT_SUPPORTED);
  return !handle || handle == CU_STREAM_LEGACY ? currentContext().defaultStream : driver().streams.get(handle);
}

void submit(const std::shared_ptr<Stream>& stream, Work work) {
  if (stream->capture) {
    require(!stream->capture->invalidated, CUDA_ERROR_STREAM_CAPTURE_INVALIDATED);
    stream->capture->graph->nodes.push_back(std::move(work));
    return;
  }
  orderAgainstDefault(stream);
  enqueue(*stream, [work = std::move(work)] { work(false); });
}

void drain(Lock& lock, const std::shared_ptr<Stream>& stream, uint64_t position) {
  while (stream->completed < position) {
    if (stream->running) {
      driver().progress.wait(lock);
    } else {
      runNext(lock, *stream);
    }
  }
}

void drainContext(Lock& lock, Context& context) {
  std::vector<std::pair<std::shared_ptr<Stream>, uint64_t>> backlog;
  for (const std::shared_ptr<Stream>& stream : context.streams) backlog.emplace_back(stream, stream->submitted);
  for (const auto& [stream, position] : backlog) drain(lock, stream, position);
}

}  // namespace dq::device

using namespace dq::device;

CUresult cuStreamCreate(CUstream* handle, unsigned flags) {
  return call([&](Lock&) {
    Context& context = currentContext();
    require(handle && flags <= CU_STREAM_NON_BLOCKING, CUDA_ERROR_INVALID_VALUE);
    std::erase_if(context.streams, [](const auto& old) { return old->destroyed && old->completed == old->submitted; });
    const std::shared_ptr<Stream> stream = context.streams.emplace_back(std::make_shared<Stream>());
    stream->context = &context;
    stream->blocking = flags != CU_STREAM_NON_BLOCKING;
    *handle = driver().streams.add(stream);
  });
}

// Its queued work still runs, when an event or the whole context is waited for.
CUresult cuStreamDestroy(CUstream handle) {
  std::shared_ptr<Capture> abandoned;  // Dropped after the mutex is.
  return call([&](Lock&) {
    const std::shared_ptr<Stream> stream = driver().streams.get(handle);
    requireCurrent(stream->context);
    stream->destroyed = true;
    abandoned = std::move(stream->capture);
    driver().streams.remove(handle);
  });
}

CUresult cuStreamSynchronize(CUstream handle) {
  return call([&](Lock& lock) {
    const std::shared_ptr<Stream> stream = findStream(handle);
    requireCurrent(stream->context);
    if (stream->capture) rejectInCapture(*stream->capture);
    requireNoCapture();
    if (stream == stream->context->defaultStream) orderAgainstDefault(stream);
    synchronise(lock, stream, stream->submitted);
  });
}

CUresult cuCtxSynchronize() {
  return call([&](Lock& lock) {
    Context& context = currentContext();
    for (const std::shared_ptr<Stream>& stream : context.streams) {
      if (stream->capture) rejectInCapture(*stream->capture);
    }
    drainContext(lock, context);
    synchronise(lock, context.defaultStream, 0);
  });
}

CUresult cuEventCreate(CUevent* handle, unsigned flags) {
  return call([&](Lock&) {
    const auto event = std::make_shared<Event>();
    event->context = &currentContext();
    require(handle && !(flags & ~(CU_EVENT_BLOCKING_SYNC | CU_EVENT_DISABLE_TIMING)), CUDA_ERROR_INVALID_VALUE);
    event->timed = !(flags & CU_EVENT_DISABLE_TIMING);
    *handle = driver().events.add(event);
  });
}

CUresult cuEventRecord(CUevent handle, CUstream streamHandle) {
  return call([&](Lock&) {
    const std::shared_ptr<Event> event = driver().events.get(handle);
    const std::shared_ptr<Stream> stream = findStream(streamHandle);
    requireCurrent(stream->context);
    require(event->context == stream->context, CUDA_ERROR_INVALID_HANDLE);
    submit(stream, [](bool) {});
    event->stream = stream;
    event->position = stream->submitted;
    event->captured = stream->capture != nullptr;
    event->capture = stream->capture;
  });
}

CUresult cuEventSynchronize(CUevent handle) {
  return call([&](Lock& lock) {
    const Event event = *findUncapturedEvent(handle);
    requireCurrent(event.context);
    requireNoCapture();
    if (event.stream) synchronise(lock, event.stream, event.position);
  });
}

CUresult cuEventQuery(CUevent handle) {
  return call([&](Lock&) {
    const std::shared_ptr<Event> event = findUncapturedEvent(handle);
    requireHealthy(*event->context);
    requireNoCapture();
    require(isComplete(*event), CUDA_ERROR_NOT_READY);
  });
}

CUresult cuEventElapsedTime(float* milliseconds, CUevent startHandle, CUevent endHandle) {
  return call([&](Lock&) {
    const std::shared_ptr<Event> start = findUncapturedEvent(startHandle), end = findUncapturedEvent(endHandle);
    requireCurrent(start->context);
    require(milliseconds, CUDA_ERROR_INVALID_VALUE);
    require(start->context == end->context && start->stream && end->stream && start->timed && end->timed,
            CUDA_ERROR_INVALID_HANDLE);
    require(isComplete(*start) && isComplete(*end), CUDA_ERROR_NOT_READY);
    *milliseconds = 0.125f;  // Time is not modelled.
  });
}

// Drivers export its first version too.
#undef cuEventElapsedTime
extern "C" [[gnu::visibility("default")]] CUresult cuEventElapsedTime(float* milliseconds, CUevent start, CUevent end) {
  return cuEventElapsedTime_v2(milliseconds, start, end);
}

CUresult cuEventDestroy(CUevent handle) {
  return call([&](Lock&) {
    requireCurrent(driver().events.get(handle)->context);
    driver().events.remove(handle);
  });
}
