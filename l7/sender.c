#include "l7/sender.h"

#include <errno.h>
#include <unistd.h>

#include "l7/wire.h"
#include "lib/addr.h"

#define BATCH 64
#define SEND_BUFFER_BYTES (4 << 20)

struct batch {
    int fd; /* Negative if the machine lacks the family. */
    unsigned length;
    struct mmsghdr messages[BATCH];
    struct iovec vectors[BATCH];
    struct sockaddr_storage addresses[BATCH];
    uint8_t packets[BATCH][WIRE_MAX_HEADERS + MAX_PAYLOAD];
};

struct sender {
    struct batch v4, v6;
    struct shortcut_offer offer;
    uint64_t failures;
};

static int open_raw(int family)
{
    const int fd = socket(family, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC, IPPROTO_RAW);
    const int size = SEND_BUFFER_BYTES;

    if (fd >= 0)
        setsockopt(fd, SOL_SOCKET, SO_SNDBUFFORCE, &size, sizeof(size));
    return fd;
}

struct sender *sender_new(GError **error)
{
    const int fd = open_raw(AF_INET);

    if (fd < 0) {
        fail_errno(error, "cannot open a raw socket");
        return NULL;
    }

    struct sender *sender = g_new0(struct sender, 1);

    sender->v4.fd = fd;
    sender->v6.fd = open_raw(AF_INET6);
    return sender;
}

void sender_free(struct sender *sender)
{
    if (!sender)
        return;
    close(sender->v4.fd);
    if (sender->v6.fd >= 0)
        close(sender->v6.fd);
    g_free(sender);
}

void sender_set_shortcut(struct sender *sender, const struct addr *self)
{
    sender->offer = shortcut_offer(self);
}

static void flush(struct sender *sender, struct batch *batch)
{
    for (unsigned done = 0; done < batch->length;) {
        const int sent = sendmmsg(batch->fd, batch->messages + done, batch->length - done, 0);

        if (sent > 0) {
            done += sent;
        } else if (errno != EINTR) {
            sender->failures++;
            done++;
        }
    }
    batch->length = 0;
}

void sender_queue(struct sender *sender, const struct segment *segment, const uint8_t *payload)
{
    struct batch *batch = addr_is_v4(&segment->tuple.vip) ? &sender->v4 : &sender->v6;
    const unsigned i = batch->length++;

    batch->vectors[i] = (struct iovec){
        batch->packets[i], wire_build(batch->packets[i], segment, payload, &sender->offer)};
    batch->messages[i].msg_hdr = (struct msghdr){
        .msg_name = &batch->addresses[i],
        .msg_namelen = addr_to_socket(&segment->tuple.remote, 0, &batch->addresses[i]),
        .msg_iov = &batch->vectors[i],
        .msg_iovlen = 1};
    if (batch->length == BATCH)
        flush(sender, batch);
}

void sender_flush(struct sender *sender)
{
    flush(sender, &sender->v4);
    flush(sender, &sender->v6);
}

uint64_t sender_failures(const struct sender *sender)
{
    return sender->failures;
}
