// Which server a robot talks to, and as whom.
#ifndef FAWAC_SERVER_H_
#define FAWAC_SERVER_H_

#include <stdexcept>
#include <string>

namespace fawac {

// A mistake in the program or its settings. Nothing that a plant or a network does throws one
// where there is a fallback.
class Error : public std::runtime_error {
 public:
  Error(int code, const std::string& what) : std::runtime_error(what), code_(code) {}

  // A gRPC status code.
  int code() const { return code_; }

 private:
  int code_;
};

struct Server {
  std::string address = "127.0.0.1:50051";  // Or unix:PATH.
  std::string token;
  // Files. With a certificate authority there is TLS, and with the other two it is mutual.
  std::string tls_ca;
  std::string tls_cert;
  std::string tls_key;

  // Reads $FAWAC_SERVER, $FAWAC_TOKEN, $FAWAC_TLS_CA, $FAWAC_TLS_CLIENT_CERT and
  // $FAWAC_TLS_CLIENT_KEY, as the `fawac` command does.
  static Server FromEnvironment();
};

}  // namespace fawac

#endif
