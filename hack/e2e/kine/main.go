// Command kine serves a SQLite file through kine, as k3s does by default: kine DATABASE SOCKET.
//
// kine's own command links every backend that it has, which takes minutes to compile.
package main

import (
	"context"
	"log"
	"net"
	"os"
	"sync"
	"time"

	"github.com/k3s-io/kine/pkg/drivers"
	"github.com/k3s-io/kine/pkg/drivers/sqlite"
	"github.com/k3s-io/kine/pkg/server"
	"google.golang.org/grpc"
)

func main() {
	if len(os.Args) != 3 {
		log.Fatal("usage: kine DATABASE SOCKET")
	}
	log.Fatal(serve(context.Background(), os.Args[1], os.Args[2]))
}

func serve(ctx context.Context, database, socket string) error {
	_, backend, err := sqlite.New(ctx, &sync.WaitGroup{}, &drivers.Config{
		DataSourceName:   database + "?" + sqlite.DefaultParams,
		CompactTimeout:   5 * time.Second,
		CompactMinRetain: 1000,
		CompactBatchSize: 1000,
		PollBatchSize:    500,
	})
	if err != nil {
		return err
	}
	if err := backend.Start(ctx); err != nil {
		return err
	}
	listener, err := net.Listen("unix", socket)
	if err != nil {
		return err
	}
	grpcServer := grpc.NewServer()
	server.New(backend, "unix", 5*time.Second, "3.6.11").Register(grpcServer)
	return grpcServer.Serve(listener)
}
