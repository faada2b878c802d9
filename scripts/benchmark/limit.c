// Usage: limit FILE MOUNTPOINT
// The limit of FUSE on this machine: one thread passes a raw file through, and does nothing else.
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <linux/fuse.h>
#include <stdio.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

enum { PAGE = 4096, LARGEST = 1 << 20 };
enum { WRITE_HEADERS = sizeof(struct fuse_in_header) + sizeof(struct fuse_write_in) };

static _Alignas(PAGE) char inbox[LARGEST + 3 * PAGE], data[LARGEST];
// So that the data of a write starts on a page.
static char *const request = inbox + PAGE - WRITE_HEADERS;
static int device;

// A negative length is a failed call.
static void reply(void *body, ssize_t length) {
  struct fuse_out_header out = {.unique = ((struct fuse_in_header *)request)->unique};
  if (length < 0) out.error = -errno, length = 0;
  out.len = sizeof out + length;
  struct iovec parts[] = {{&out, sizeof out}, {body, length}};
  if (writev(device, parts, 2) < 0 && errno != ENOENT) perror("reply");
}

int main(int count, char **words) {
  struct stat status;
  char options[100];
  int file = count == 3 ? open(words[1], O_RDWR) : -1;
  device = open("/dev/fuse", O_RDWR);
  snprintf(options, sizeof options, "fd=%d,rootmode=100000,user_id=0,group_id=0", device);
  if (fstat(file, &status) || mount("limit", words[2], "fuse", MS_NOATIME, options))
    return perror("limit"), 1;

  while (read(device, request, LARGEST + PAGE) > 0 || errno == EINTR || errno == ENOENT) {
    struct fuse_in_header *in = (void *)request;
    struct fuse_read_in *io = (void *)(in + 1);
    struct fuse_fallocate_in *range = (void *)(in + 1);
    switch (in->opcode) {
    case FUSE_INIT: {
      struct fuse_init_out init = {
          .major = 7, .minor = 31, .max_background = 128, .congestion_threshold = 96,
          .max_write = LARGEST, .max_pages = LARGEST / PAGE,
          .flags = FUSE_ASYNC_READ | FUSE_ASYNC_DIO | FUSE_BIG_WRITES | FUSE_MAX_PAGES};
      reply(&init, sizeof init);
      break;
    }
    case FUSE_GETATTR:
    case FUSE_SETATTR: {
      struct fuse_attr_out attributes = {
          .attr_valid = 3600,
          .attr = {.ino = 1, .size = status.st_size, .mode = S_IFREG | 0600, .nlink = 1}};
      reply(&attributes, sizeof attributes);
      break;
    }
    case FUSE_OPEN:
      reply(&(struct fuse_open_out){.open_flags = FOPEN_DIRECT_IO}, sizeof(struct fuse_open_out));
      break;
    case FUSE_STATFS:
      reply(&(struct fuse_statfs_out){.st.bsize = PAGE}, sizeof(struct fuse_statfs_out));
      break;
    case FUSE_READ:
      reply(data, pread(file, data, io->size, io->offset));
      break;
    case FUSE_WRITE: {
      ssize_t done = pwrite(file, request + WRITE_HEADERS, io->size, io->offset);
      struct fuse_write_out written = {.size = done};
      reply(&written, done < 0 ? done : (ssize_t)sizeof written);
      break;
    }
    case FUSE_FSYNC:
      reply(NULL, fdatasync(file));
      break;
    case FUSE_FALLOCATE:
      reply(NULL, fallocate(file, range->mode, range->offset, range->length));
      break;
    case FUSE_FORGET:
    case FUSE_BATCH_FORGET:
      break;
    default:
      errno = ENOSYS;
      reply(NULL, -1);
    }
    in->opcode = FUSE_FORGET; // After an interrupted read, there is nothing to answer.
  }
  return 0;
}
