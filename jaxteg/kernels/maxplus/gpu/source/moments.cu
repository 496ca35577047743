// Reduces the replications of each design to the moments of the time that a segment took at the output.
//
// Python declares before this: MomentArguments. After this it names the kernel.

// A thread has one design.
DEVICE void take_moments_in_thread(const MomentArguments& given, unsigned design, real*) {
  if (design >= unsigned(given.designs)) return;
  const i64 first = i64(design) * given.width, end = first + given.width;
  double total = 0;
  for (i64 lane = first; lane < end; lane++) total += given.offsets[lane] + given.latest[lane] - given.clocks[lane];
  const double mean = total / given.width;
  double squares = 0, cubes = 0;
  for (i64 lane = first; lane < end; lane++) {
    const double now = given.offsets[lane] + given.latest[lane], deviation = now - given.clocks[lane] - mean;
    squares += deviation * deviation;
    cubes += deviation * deviation * deviation;
    given.clocks[lane] = now;
  }
  given.moments[3 * design] = mean;
  given.moments[3 * design + 1] = squares;
  given.moments[3 * design + 2] = cubes;
}
